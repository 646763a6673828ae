// What `export/html.rs` puts in the page. Fields in snake case are those of `report --json`.
// Times are nanoseconds.

interface Place {
  function: string;
  module: string | null;
  file: string | null;
  line: number | null;
}

interface Site extends Place {
  blame_ns?: number;
  wait_ns?: number;
  acquired?: Place | null;
}

interface Series {
  start_ns: number;
  end_ns: number;
  bucket_ns: number;
  wait_ns: number[];
}

interface Stall {
  from_ns: number;
  to_ns: number;
  length_ns: number;
  waiters: number;
  holder: Place | null;
}

interface LockRow {
  name: string;
  kind: string;
  seen_by: string;
  wait_estimated: boolean;
  instances: number;
  wait_ns: number;
  handoff_ns: number;
  unattributed_ns: number;
  overhead_ns: number | null;
  speedup: number | null;
  acquisitions: number;
  contended: number;
  hold_ns: number | null;
  mean_waiters: number;
  mean_wait_ns: number;
  longest_wait_ns: number;
  holders: Site[];
  waiters: Site[];
  over_time: Series | null;
  stalls: Stall[];
  advice: { symptom: string; evidence: string; remedy: string } | null;
}

interface Pair {
  lock: string;
  holder: Place;
  waiter: Place;
  wait_ns: number;
}

interface Candidate extends Place {
  rank: number;
  lock: string;
  label: string;
  released: Place | null;
  speedups: { rate: number; speedup: number }[] | null;
  objections: string[];
  gain: number;
  blame_ns: number;
  handoff_ns: number;
  work_ns: number | null;
  mean_waiters: number;
  mean_wait_ns: number;
  other_sections: number;
  policy: string;
  policy_reason: string;
  risks: string[];
}

/** A thread or a process. */
interface Runner {
  name: string;
  pid: number;
  tid?: number;
  count?: number;
  threads?: number;
  host: string | null;
  rank: number | null;
  [time: `${string}_ns`]: number;
}

interface ThreadName {
  name: string;
  tid: number;
}

interface OpenWait {
  thread: ThreadName;
  holder: ThreadName | null;
  lock: string;
  wait_ns: number;
  deadlocked: boolean;
  stack: Place[];
}

interface SourceFile {
  path: string;
  warning: string | null;
  lines: [number: number, text: string][];
  sections: [lock: number, unlock: number][];
}

interface Data {
  title: string | null;
  answer: string;
  /** How the threads' lifetimes divide, if that was recorded. */
  time: string | null;
  /** What the predicted speed-up assumes, or why there is none. */
  basis: string | null;
  /** The largest chains of locks, as sentences. */
  chains: string[];
  /** The longest stall, as a sentence. */
  stall: string | null;
  command: string;
  circumstances: string;
  filters: string | null;
  warnings: string[];
  open_waits: OpenWait[];
  effort_ns: number;
  wall_ns: number;

  metrics: string[];
  /** The metric and the naming to open with. */
  metric: string;
  fullNames: boolean;
  byLine: boolean;

  /** For each context, its caller, which comes earlier, or -1. */
  parents: number[];
  contextFrames: number[];
  /** The file is -1 for code without lines. */
  frames: [function: number, file: number, line: number][];
  /** A marker such as `[hand-off]` has no module. */
  functions: { short: string; full: string | null; module: string | null; isRuntime: boolean }[];
  files: string[];
  /** In fours: context, lock or -1, metric, time. */
  samples: number[];
  lockNames: string[];
  /** Null under `--no-source`. */
  sources: SourceFile[] | null;

  locks: LockRow[];
  pairs: Pair[];
  /** Says that the profile is too old to have causes and pairs. */
  note: string | null;
  candidates: Candidate[];
  notes: string[];
  threads: Runner[];
  processes: Runner[];
}
