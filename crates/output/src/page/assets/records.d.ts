// The JSON that the page reads, as far as it uses it. The Rust types are in the engine's `records` and in `page`.

/** RFC 3339, in UTC. */
type Time = string;
type Severity = "info" | "warning" | "error";
type Validity = "valid" | "invalid" | "not-found" | "unknown";
type PeeringState = "down" | "stalled" | "failing" | "unseen" | "shutdown" | "up";
type ReceiverAction = "none" | "attribute-discard" | "ignore-route" | "treat-as-withdraw" | "session-reset";

interface Ends {
  src: string;
  dst: string;
  session_kind: string;
  src_as: number | null;
  dst_as: number | null;
  src_name?: string;
  dst_name?: string;
  vlans?: number[];
  vni?: number;
  interface?: string;
  link?: string;
  vrf?: string;
  feed?: string;
  view?: string;
}

interface AlertFacts {
  state: "firing" | "resolved";
  rule: string;
  severity: Severity;
  first: Time;
  last: Time;
  resolved: Time | null;
  resolved_by: "fixed" | "session-end" | "silence" | "configuration" | "timeout" | "settled" | null;
  findings: number;
  prefixes: number;
  exact: boolean;
  unseen?: boolean;
  examples: string[];
  routes?: string[];
  as_path: string | null;
  action: ReceiverAction;
  reference: string;
  message: string;
  derived_from?: Ends[];
  passed_on_to?: number;
  cause?: string;
  same_cause?: number;
  related?: (Ends & { rule: string })[];
  baseline?: number;
  occurrences?: Occurrences;
}

interface Occurrences {
  count: number;
  times: { first: Time; resolved: Time | null }[];
}

type PeeringAlert = AlertFacts & Ends;
type SensorAlert = AlertFacts & { src?: undefined; interface?: string; sink?: string; feed?: string };
type Alert = PeeringAlert | SensorAlert;

interface Peering extends Ends {
  host_name: string | null;
  seen_on: string | null;
  state: PeeringState;
  since: Time;
  since_known: boolean;
  seconds: number;
  flaps: number;
  last_error: string | null;
  src_updates: number;
  dst_updates: number;
  src_prefixes: number | null;
  dst_prefixes: number | null;
  incomplete?: boolean;
  findings: number;
  unjudged?: boolean;
  relationship?: string;
  routers: [string, string];
}

interface RouterRecord {
  id: string;
  name: string | null;
  host_name: string | null;
  bgp_id: string | null;
  addresses: string[];
  asn: number | null;
  ours: boolean;
  reflector: boolean;
  vrf?: string;
}

interface PeeringEvent extends Ends {
  id: number;
  time: Time;
  event: "up" | "down" | "failing" | "stalled";
  cause: string | null;
  message: string;
  deliberate?: boolean;
  last?: Time;
}

interface Rates {
  start: Time;
  step: number;
  updates: number[];
  senders: { src: string; interface?: string; vrf?: string; asn?: number; updates: number }[][];
}

interface Silence {
  id: string;
  rule: string | null;
  peer: string | null;
  prefix: string | null;
  until: Time | null;
  reason: string | null;
}

interface RefreshCommand {
  router: string;
  command: string;
  tested: boolean;
}

interface Feed {
  source: string;
  name: string;
  connected: boolean;
}

interface RpkiSource {
  name: string;
  vrps: number;
  aspas: number;
  updated: Time | null;
  problem: string | null;
}

interface Summary {
  severities: Partial<Record<Severity, number>>;
  messages: { update: number };
  rib_entries: number;
  gaps: number;
  silenced: Record<string, number>;
  silenced_alerts: number;
  sessions: number;
  standing_violations: number;
  routes: number | null;
  silent_sessions: number;
  unjudged_sessions: number;
  one_way_sessions: number;
  limits: Record<string, number>;
  advice: string[];
  warnings?: string[];
  bmp?: { feeds: Feed[] };
  sensor?: {
    interfaces: { name: string }[];
    unjudged: { message: string; unanswered: string[]; commands: RefreshCommand[] } | null;
    rpki?: RpkiSource[];
  };
}

interface Overview {
  time: Time;
  host: string | null;
  files: string[];
  asn: number | null;
  members: number[];
  summary: Summary;
  summary_text: string;
  totals: Partial<Record<Severity, number>>;
  /** The gravest first. */
  alerts: Alert[];
  routers: RouterRecord[];
  peerings: Peering[];
  events: PeeringEvent[];
  rates: Rates[];
  silences: Silence[];
  omitted: { alerts: number; peerings: number; events: number };
}

interface Rule {
  rule: string;
  severity: string;
  needs_routes?: boolean;
  what: string;
  confirm: string;
  remedy?: string;
  reference?: string;
  why?: string;
  cause?: string;
  frr?: string;
  bird?: string;
  false_alarm?: string;
  untried_fixes?: Record<string, string>;
  harm?: string;
}

interface Segment {
  type: "sequence" | "set" | "confed-sequence" | "confed-set";
  asns: number[];
  offending: number[];
}

interface Case {
  alert: string;
  text: string;
  rebuilt?: boolean;
  path: Segment[] | null;
  /** A pcapng file, in hex. */
  evidence: string;
}

interface Aggregation {
  oddities: string[];
  aggregator_as: number | null;
  aggregator_id: string | null;
  brief_path: string;
  brief_origin: number | null;
}

interface Variant {
  message: string | null;
  first: Time | null;
  last: Time | null;
  messages: number;
  as_path: string | null;
  aggregation: Aggregation | null;
  prefixes: number;
  examples: string[];
}

interface Variants {
  variants: Variant[];
  omitted: number;
}

interface FaultyPath {
  as_path: string;
  rpki?: Validity;
  ended?: boolean;
}

interface Violation extends FaultyPath {
  type: "violation";
  prefix: string | null;
  route?: string;
  route_distinguisher?: string;
}

interface More {
  type: "more";
  from: string;
}

interface ImpactDetail {
  router: string;
  outcome: "lost" | "covered" | "other-path";
  covered_by: string | null;
  default_only: boolean;
  routes: { as_path: string; rpki?: Validity | null; rpki_after?: Validity | null }[];
  caveats?: string[];
}

interface Impact extends ImpactDetail {
  type: "impact";
  prefix: string;
  route_distinguisher?: string;
}

interface ImpactTotal {
  type: "impact-total";
  router: string;
  lost: number;
  covered: number;
  other_path: number;
  default_only: number;
}

interface Tables {
  type: "tables";
  routes: number;
  tables: number;
  incomplete: number;
  ended: number;
  views?: string[];
  only_in_loc_rib: number;
}

type ImpactRecord = Impact | ImpactTotal | Tables;

interface Hop extends Ends {
  type: "hop";
  src_router: string;
  prefix: string;
  family: string;
  route_distinguisher?: string;
  as_path: string;
  depth: number;
  changes: string[];
  faults?: string[];
  outcome: "passed-on" | "rejected" | "stopped" | "unseen";
  message: string;
  rpki?: Validity;
  complete: boolean;
}

interface RpkiTotal extends Ends {
  states: Partial<Record<Validity, number>>;
  complete: boolean;
}

/** Each line is a route, a tab, and the number of its details. */
interface RouteList<Detail> {
  details: Detail[];
  lines: string;
  omitted: number;
}

interface SavedReport {
  overview: Overview;
  rules: Rule[];
  cases: Case[];
  variants: Record<string, Variants>;
  impact: ImpactRecord[] | null;
  traces: (Hop | More)[] | null;
  rpki: RpkiTotal[] | null;
  lists: string[];
}
