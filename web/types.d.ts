// The gateway's JSON, as far as the page uses it.

type Value = number | string | boolean | string[] | null;
type Severity = "normal" | "warning" | "bad";

interface Reading {
  value: Value;
  unit?: string;
  quality: "good" | "uncertain" | "bad";
  reason?: string;
}

interface Device {
  name: string;
  bus: string;
  driver: string;
  unit_id: number | null;
  condition: string;
  alarms: string[];
  warnings: string[];
  writable: string[];
  tags: Record<string, Reading | undefined>;
}

interface Register {
  address: number;
  name: string;
  type: string;
  access: string;
  value: Value;
}

interface Values {
  ts: string;
  elapsed_ms: number;
  devices: Record<string, Record<string, Reading>>;
}

type ErrorCount = "silent" | "corrupt" | "refused" | "dropped_frames" | "missed_polls" | "port_losses";

interface Bus extends Record<ErrorCount, number> {
  name: string;
  port: string;
  open: boolean;
  problem: string | null;
  load: number;
  mean_response_ms: number | null;
  answered: number;
}

interface Frame {
  ts: string;
  device: string | null;
  direction: "sent" | "received" | "dropped";
  hex: string | null;
  meaning: string;
}

interface Status {
  name: string;
  token: "disabled" | "missing" | "wrong" | "accepted";
  buses: Bus[];
  broker: { address: string; connected: boolean; problem: string | null; published: number; buffered: number } | null;
  clients: { outlet: string; address: string; may_write: boolean; since: string; requests: number; idle_s: number }[];
  writes: { ts: string; who: string; device: string; tag: string; value: string; outcome: string; message: string | null }[];
}

type WriteResult = { ok: true; value: Value } | { ok: false; error: string; message: string };

/** A table's cell or heading: its text, or its text and its classes. */
type Cell = string | [string, string];
