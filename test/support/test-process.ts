// Loaded before each test file. See ava.config.js.
import { tuneV8 } from '../simulator/v8-tuning.js';

tuneV8();
// AVA turns source maps on, which slows every stack trace. The build has none.
process.setSourceMapsEnabled(false);
// This process has read it already. The daemons and programs that tests start must run as they do for users.
delete process.env.GLIBC_TUNABLES;
// Node reads these certificates at every start, which takes longer than most commands. Only npm needs them.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.CERTIFICATES_FOR_NPM = process.env.NODE_EXTRA_CA_CERTS;
delete process.env.NODE_EXTRA_CA_CERTS;
