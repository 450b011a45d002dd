// The order of the code. Each folder imports only from those before it in its list, and nothing imports in a cycle.

const rooms = ['native', 'layout', 'journal', 'fs', 'bin'];
const folders = {
  layout: ['base', 'disk', 'format', 'members', 'pool', 'parity', 'array', 'jobs', 'cache', 'power', 'system'],
  // prettier-ignore
  journal: ['api', 'format', 'index', 'space', 'commit', 'spare', 'checkpoint', 'data', 'history', 'mover', 'policies', 'landing', 'catalogue', 'upkeep', 'recovery', 'admin'],
  fs: ['base', 'records', 'state', 'ops', 'repair', 'volumes', 'transfer'],
  bin: ['text', 'mounts', 'control', 'daemon', 'rescue', 'commands'],
};

/** What lies directly in a room, and any folder that is not listed, comes after all that are. */
const layers = rooms.flatMap((room) => [...(folders[room] ?? []).map((folder) => `${room}/${folder}`), room]);

const orderRules = layers.map((layer, at) => {
  const isRoom = rooms.includes(layer);
  const later = isRoom ? [...rooms.slice(rooms.indexOf(layer) + 1), 'bench', 'test', 'scripts'] : [layer.split('/')[0]];
  return {
    name: `order-of-${layer.replace('/', '-')}`,
    severity: 'error',
    from: { path: `^${layer}/` },
    to: {
      dependencyTypesNot: ['core'],
      path: `^(${later.join('|')})/`,
      pathNot: `^(${layers.slice(0, at + 1).join('|')})/`,
    },
  };
});

export default {
  forbidden: [{ name: 'no-cycle', severity: 'error', from: {}, to: { circular: true } }, ...orderRules],
  options: { tsPreCompilationDeps: true, doNotFollow: { path: 'node_modules' } },
};
