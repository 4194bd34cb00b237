// What the API has told us: see openapi.yaml.

/**
 * @typedef {{name: string, address: string, url: string, zone: string, alive: boolean, drained: boolean, removing: boolean,
 *   isolated: boolean, stepped_back: boolean}} Member
 * @typedef {{id: number, leader: string, replicas: string[]}} Shard
 * @typedef {{nodes: Member[], shards: Shard[], domain: string, self: string, settled: boolean}} Cluster
 * @typedef {{identity: string, type: string, group: string, node: string, emergency: boolean, imminent_peril: boolean,
 *   participants: string[], talker: string, stale?: boolean}} Session
 * @typedef {{latitude: number, longitude: number}} Position
 * @typedef {{group?: string, session?: string, level: string, by?: string, since?: string, users: string[], alerts: string[],
 *   reached?: number, unreached?: string[], cannot_hear?: string[], positions?: Record<string, Position>,
 *   raised_at?: Record<string, string>, revision?: string, acknowledged?: {operator: string, user?: string, at: string},
 *   text?: string, unconfirmed?: boolean}} Emergency It is unconfirmed if its shard has stopped answering.
 * @typedef {Position & {user: string, at: string, fresh: boolean}} Sighting
 * @typedef {{node: string, address: string, transport: string, reachable: boolean}} Device
 * @typedef {{id: string, name?: string, public_identity?: string, role?: string, disabled: boolean, devices: Device[], groups: string[],
 *   affiliations: string[], aliases: string[], location: Sighting | null}} User
 * @typedef {{id: string, name?: string, type: string, disabled: boolean, codec: string, members?: string[], affiliated?: string[]}} Group
 * @typedef {{coordinates: number[][][][]}} Shape
 * @typedef {{id: string, users?: string[], holders: string[], allowed_area?: Shape,
 *   areas?: {name: string, users?: string[], geometry: Shape}[]}} Alias
 * @typedef {{id: string, groups?: string[], users?: string[]}} Regroup
 * @typedef {{id: string, at: string, kind: string, user?: string, operator?: string, others?: string[], group?: string, session?: string,
 *   detail?: string, target?: string}} AuditEvent
 */

/**
 * A list is not known until it has been read once. Its trouble is why the last try failed.
 * @template T
 * @typedef {{entries: T[], total: number, isKnown: boolean, trouble: string, missing: number[], next: string}} List
 */

/** @returns {List<any>} */
export const unknownList = () => ({ entries: [], total: 0, isKnown: false, trouble: '', missing: [], next: '' });

export const empty = () => ({
  /** @type {import('./link.js').Link | undefined} There is none without a token. */
  link: undefined,
  /** @type {{name: string, role: string, agency?: string, listen: boolean, expires?: string}} */
  me: { name: '', role: '', agency: '', listen: false },
  /** @type {Cluster} */
  cluster: { nodes: [], shards: [], domain: '', self: '', settled: true },
  /** @type {List<Emergency>} */
  emergencies: unknownList(),
  /** When the emergencies were last read, by performance.now(). */
  heardAt: performance.now(),
  /** @type {List<Session>} */
  sessions: unknownList(),
  /** @type {List<User>} */
  users: unknownList(),
  /** @type {List<Group>} */
  groups: unknownList(),
  /** @type {List<Alias>} */
  aliases: unknownList(),
  /** @type {List<Sighting>} */
  locations: unknownList(),
  /** @type {List<User>} Those in distress, who may not be among the latest locations. */
  distressed: unknownList(),
  /** @type {List<Regroup>} */
  regroups: unknownList(),
  /** @type {AuditEvent[]} The newest first. */
  activity: [],
  /** @type {Map<string, {user: string, at: string, hasEnded: boolean, heardAt: number}>} The latest talk burst of each call. */
  bursts: new Map(),
});

export const known = empty();

/** After this long with no answer, in milliseconds, the page says that it is not live. */
const staleAfter = 3500;

export const isStale = () => known.link !== undefined && performance.now() - known.heardAt > staleAfter;

export const mayDispatch = () => ['dispatcher', 'admin'].includes(known.me.role);

/** The node that answers. */
export const self = () => known.cluster.nodes.find((node) => node.name === known.cluster.self);

/** All who are in distress, the one who began it first. @param {Emergency} e */
export const peopleIn = (e) => [...new Set([...(e.by ? [e.by] : []), ...e.users, ...e.alerts])];

/** @param {Emergency} e @param {string} user */
export const levelOf = (e, user) => (e.by === user || e.users.includes(user) ? e.level : 'alert');

/** @param {Emergency} e */
export const keyOf = (e) => e.group ?? e.session ?? '';

/** Where a user in distress is now, or else was when it raised that. @param {Emergency} e @param {string} user */
export const positionOf = (e, user) => known.distressed.entries.find((u) => u.id === user)?.location ?? e.positions?.[user];
