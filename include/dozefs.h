/* What a C program needs to use dozefs's own features. See docs/o-dur.md. */
#ifndef DOZEFS_H
#define DOZEFS_H

/*
 * An open(2) flag: send this descriptor's writes to the logs, whatever their size, and leave them there.
 * It does not sync by itself, so keep calling fsync, or add O_DSYNC.
 *
 * open(2) drops bits that it does not know, so this is the bit of O_ASYNC. On a regular file that bit means
 * nothing to other filesystems, and the same program runs on them unchanged. Setting it with fcntl has no effect.
 */
#ifndef O_DUR
#define O_DUR 020000
#endif

/* The xattr that does the same for every descriptor of a file, or for a directory's new files, when set to "1". */
#define DOZEFS_XATTR_O_DUR "user.o_dur"

#endif
