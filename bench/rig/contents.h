// What a disk holds, sparsely in RAM. Memory is touched in advance and used again, because a first touch can cost
// more than the modelled transfer, above all in a virtual machine.
#include <stddef.h>
#include <sys/types.h>

typedef struct {
  char **chunks;
  size_t count;
} Contents;

Contents blank_contents(off_t bytes);
void read_contents(Contents *, off_t at, char *out, size_t size);
void write_contents(Contents *, off_t at, const char *in, size_t size);
void erase_contents(Contents *);
// Makes sure that so much more can be written without touching new memory.
void reserve_contents(size_t bytes);
