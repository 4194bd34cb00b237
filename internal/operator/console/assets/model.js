// What the API has told us: see openapi.yaml.

/**
 * @typedef {{name: string, address: string, url: string, zone: string, alive: boolean, drained: boolean, removing: boolean,
 *   isolated: boolean, stepped_back: boolean}} Member
 * @typedef {{id: number, leader: string, replicas: string[]}} Shard
 * @typedef {{nodes: Member[], shards: Shard[], domain: string, self: string, settled: boolean}} Cluster
 * @typedef {{identity: string, type: string, group: string, node: string, emergency: boolean, imminent_peril: boolean,
 *   participants: string[], talker: string}} Session
 * @typedef {{group?: string, session?: string, level: string, by?: string, since?: string, users: string[], alerts: string[], reached: number,
 *   unreached?: string[], cannot_hear?: string[]}} Emergency
 * @typedef {{user: string, latitude: number, longitude: number, at: string, fresh: boolean}} Sighting
 * @typedef {{id: string, name?: string, role?: string, disabled: boolean, devices: {node: string, address: string, transport: string}[],
 *   affiliations: string[], aliases: string[], location: Sighting | null}} User
 * @typedef {{id: string, name?: string, type: string, disabled: boolean, codec: string, members?: string[]}} Group
 * @typedef {{coordinates: number[][][][]}} Shape
 * @typedef {{id: string, holders: string[], allowed_area?: Shape, areas?: {name: string, users?: string[], geometry: Shape}[]}} Alias
 */

export const empty = () => ({
  me: { name: '', role: '' },
  /** @type {Cluster} */
  cluster: { nodes: [], shards: [], domain: '', self: '', settled: true },
  /** @type {Session[]} */
  sessions: [],
  /** @type {Emergency[]} */
  emergencies: [],
  /** @type {number[]} The shards of which those two lists have only what the answering node can reach. */
  missing: [],
  users: { users: /** @type {User[]} */ ([]), total: 0 },
  groups: { groups: /** @type {Group[]} */ ([]), total: 0 },
  aliases: { aliases: /** @type {Alias[]} */ ([]), total: 0 },
  locations: { locations: /** @type {Sighting[]} */ ([]), total: 0 },
});

export const known = empty();

/** The node that answers. */
export const self = () => known.cluster.nodes.find((node) => node.name === known.cluster.self);

/**
 * An identity without its scheme, and without the domain if that is ours.
 * @param {string} id
 */
export function short(id) {
  const name = id.replace(/^sip:/, '');
  const ours = `@${known.cluster.domain}`;
  return name.endsWith(ours) ? name.slice(0, -ours.length) : name;
}

/** @param {string[]} ids */
export function some(ids, most = 5) {
  return ids.slice(0, most).map(short).join(', ') + (ids.length > most ? ` and ${ids.length - most} more` : '');
}

/** @param {string} time */
export function age(time) {
  const seconds = Math.max(0, Math.floor((Date.now() - Date.parse(time)) / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${seconds} s`;
  return minutes < 60 ? `${minutes} min ${seconds % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
