// A drive-managed shingled disk. It cannot overwrite in place, so it keeps writes in a persistent cache and later
// rewrites whole bands.
#include "model.h"

// `MANY_LOGS` is the firmware that the Manylogs paper proposes, which has room for its cache under every track.
enum Firmware { CONVENTIONAL, ONE_LOG, MANY_LOGS };

// Starts with an empty cache.
void set_firmware(Mechanics *, enum Firmware);
void write_shingled(Mechanics *, Range);
void read_shingled(Mechanics *, Range);
