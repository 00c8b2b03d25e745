// One instrument: its latest state, what that means, and its recent past.

import { words } from "./format.js";
import { INTERVAL_MS } from "./stream.js";

/** Five minutes. */
const SAMPLES = 300_000 / INTERVAL_MS + 2;

/** @param {Reading | undefined} reading */
const numberIn = (reading) => (typeof reading?.value === "number" ? reading.value : NaN);

export class Instrument {
  // A ring of samples. NaN is a gap.
  times = new Float64Array(SAMPLES);
  values = new Float32Array(SAMPLES);
  setpoints = new Float32Array(SAMPLES);
  recorded = 0;
  /** What the samples are values of. */
  quantity = "";
  /** The full scale in the unit of the samples, or NaN. It outlasts an outage, as the trend does. */
  range = NaN;

  /** @param {Device} device */
  constructor(device) {
    this.device = device;
  }

  /** The flow, the pressure, or else the first tag. */
  get mainTag() {
    const { tags } = this.device;
    return tags.flow ? "flow" : tags.pressure ? "pressure" : (Object.keys(tags)[0] ?? "flow");
  }

  get main() {
    return this.device.tags[this.mainTag];
  }

  /** @returns {Severity} */
  get severity() {
    const { condition, alarms, warnings } = this.device;
    if (condition === "no_reading_yet") return "warning";
    if (!["good", "uncertain"].includes(condition) || alarms.includes("failsafe")) return "bad";
    const isOff = condition === "uncertain" || alarms.some((alarm) => alarm !== "batch_done");
    return isOff || warnings.length > 0 ? "warning" : "normal";
  }

  /** The quality or its reason, the alarms, and a valve that does not follow the setpoint. */
  get state() {
    const { condition, alarms, tags, warnings } = this.device;
    const reason = condition === "good" ? null : (this.main?.reason ?? condition);
    const parts = new Set([reason ?? [], alarms].flat());
    if (parts.has("instrument_failure")) parts.delete("failure");
    if (warnings.length > 0 && condition !== "wrong_instrument") parts.add("check_the_failsafe");
    const mode = tags.valve_mode?.value;
    if (typeof mode === "string" && mode !== "control") parts.add(`valve_${mode}`);
    return [...parts].map(words).join(" · ") || "Good";
  }

  /** @param {number} time */
  record(time) {
    const { main } = this;
    const quantity = `${this.mainTag} ${main?.unit}`;
    if (main?.quality !== "bad" && quantity !== this.quantity) {
      this.quantity = quantity;
      this.recorded = 0;
      this.range = NaN;
    }
    const { setpoint, full_scale: range } = this.device.tags;
    if (main?.unit === "%") this.range = 100;
    else if (range?.unit === main?.unit) this.range = numberIn(range) || this.range;
    const at = this.recorded++ % SAMPLES;
    this.times[at] = time;
    this.values[at] = numberIn(main);
    this.setpoints[at] = setpoint?.unit === main?.unit ? numberIn(setpoint) : NaN;
  }

  /**
   * The samples from `start` on, oldest first.
   * @param {number} start
   */
  samplesSince(start) {
    const samples = [];
    for (let n = Math.max(0, this.recorded - SAMPLES); n < this.recorded; n++) {
      const at = n % SAMPLES;
      const time = this.times[at] ?? 0;
      if (time < start) continue;
      samples.push({ time, value: this.values[at] ?? NaN, setpoint: this.setpoints[at] ?? NaN });
    }
    return samples;
  }
}
