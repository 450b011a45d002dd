// Gives inodes their paths, for answers and for the log.
import { join } from 'node:path';
import type { Ino } from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { textOfName } from '../text/text.js';
import { givenUpPrefix } from '../control/messages.js';
import { pastIno, rootOf } from '../../fs/base/inos.js';
import { attempt } from '../../journal/api/attempt.js';
import { Id, volumeOf } from '../../journal/api/keys.js';
import { Administration } from '../../journal/api/pool-admin.js';
import { asFault } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';

export class FileNames {
  constructor(
    private readonly pool: { readonly admin: Administration },
    private readonly files: FileSystem,
    private readonly mountpoint: string,
    private readonly log: (message: string) => void,
  ) {}

  async pathOf(ino: number): Promise<string | null> {
    const path = await this.files.pathOf(this.files.inodes.overlays.ownerOf(ino as Ino)).catch(() => undefined);
    return path === undefined ? null : join(this.mountpoint, textOfName(path));
  }

  async inSnapshots(list: Id, snapshots: readonly Id[]): Promise<Bytes[]> {
    const all = this.files.inodes.disk.past.snapshotsOf(volumeOf(list)).filter(({ id }) => snapshots.includes(id));
    // A snapshot that has lost part of its index must not keep the other names from being told.
    const paths = all.map(({ slot, name }) =>
      this.files
        .pathsOf(pastIno(slot, list))
        .catch((error: unknown) => (asFault(error), `/(inode ${list} in the snapshot ${name})`)),
    );
    return (await Promise.all(paths)).flat();
  }

  /** It has no name under which it could pass for whole, and no program would read on into the holes. */
  async isGivenUp(list: number): Promise<boolean> {
    const ino = this.files.inodes.overlays.ownerOf(list as Ino);
    if (this.files.handles.isOpen(ino)) return false;
    const prefix = `/${await this.topOf(ino)}${givenUpPrefix}`;
    return (
      (await this.files.pathsOf(ino)).filter((path) => path.startsWith(prefix)).length >= (await this.linksOf(ino))
    );
  }

  /** There may be no path for some, as in a volume that a rollback hides. */
  async linksOf(ino: Ino): Promise<number> {
    const { inodes } = this.files;
    return attempt(() => inodes.find(inodes.shown, ino)?.nlink ?? 0);
  }

  /** See `NamedFile`. */
  async topOf(ino: Ino): Promise<Bytes> {
    const path = volumeOf(ino) === 0 ? undefined : await this.files.pathOf(rootOf(volumeOf(ino)));
    return path === undefined ? '' : `${path.slice(1)}/`;
  }

  /** Its volume has an unfinished transfer. */
  isArriving(ino: Ino): boolean {
    return this.files.inodes.volumes.recordOf(volumeOf(ino)).transfer !== undefined;
  }

  /** Logs them too, since the command that asked may have been interrupted. */
  async ofDamaged(job: string, inos: readonly number[]): Promise<string[]> {
    const paths: string[] = [];
    for (const use of await this.pool.admin.usesOfDamaged(inos as Id[])) {
      const { list, snapshots } = use;
      const isShown = use.isLive || this.files.inodes.shown.showsPast(use);
      const past = (await this.inSnapshots(list, snapshots)).map((path) => join(this.mountpoint, textOfName(path)));
      if (isShown || past.length === 0) paths.push((await this.pathOf(list)) ?? `inode ${list}, whose name is gone`);
      paths.push(...past);
    }
    for (const path of paths) this.log(`${job}: ${path} is damaged`);
    return paths;
  }
}
