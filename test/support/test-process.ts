// Loaded before each test file. See ava.config.js.
import { tuneV8 } from '../simulator/v8-tuning.js';

tuneV8();
// AVA turns source maps on, which slows every stack trace. The build has none.
process.setSourceMapsEnabled(false);
// This process has read it already. The daemons and programs that tests start must run as they do for users.
delete process.env.GLIBC_TUNABLES;
