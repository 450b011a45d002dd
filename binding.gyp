{
  "targets": [
    {
      "target_name": "dozefs",
      "sources": [
        "native/addon.c",
        "native/arguments.c",
        "native/channel.c",
        "native/crc32c.c",
        "native/disk-queue.c",
        "native/field.c",
        "native/files.c",
        "native/memory.c",
        "native/mount.c",
        "native/xor.c"
      ],
      "defines": ["NAPI_VERSION=8", "_GNU_SOURCE"],
      "cflags": ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-fvisibility=hidden"],
      # A worker thread's exit must not unload code that libuv has yet to call back.
      "ldflags": ["-Wl,-z,nodelete"]
    }
  ]
}
