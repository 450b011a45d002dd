// Gives inodes their paths, for answers and for the log.
import { join } from 'node:path';
import type { Ino } from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { textOfName } from '../text/text.js';
import { givenUpPrefix } from '../control/messages.js';

export class FileNames {
  constructor(
    private readonly files: FileSystem,
    private readonly mountpoint: string,
    private readonly log: (message: string) => void,
  ) {}

  async pathOf(ino: number): Promise<string | null> {
    const path = await this.files.pathOf(ino as Ino).catch(() => undefined);
    return path === undefined ? null : join(this.mountpoint, textOfName(path));
  }

  /** It has no name under which it could pass for whole. */
  async isGivenUp(ino: number): Promise<boolean> {
    return (await this.files.pathsOf(ino as Ino)).every((path) => path.startsWith(`/${givenUpPrefix}`));
  }

  /** Logs them too, since the command that asked may have been interrupted. */
  async ofDamaged(job: string, inos: readonly number[]): Promise<string[]> {
    const paths: string[] = [];
    for (const ino of inos) paths.push((await this.pathOf(ino)) ?? `inode ${ino}, whose name is gone`);
    for (const path of paths) this.log(`${job}: ${path} is damaged`);
    return paths;
  }
}
