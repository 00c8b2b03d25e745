// One instrument in full.

import { get } from "./api.js";
import { byId, fillTable, find, show } from "./dom.js";
import { measure, plain, words } from "./format.js";
import { drawTrend, lookOf } from "./trend.js";

const IDENTITY = ["model", "serial_number", "firmware", "fluid"];
const QUALITY_MARKS = { good: "muted", uncertain: "mark warning", bad: "mark bad" };

const canvas = find("trend", HTMLCanvasElement);
const registers = find("registers", HTMLTableElement);
let shownName = "";

/**
 * @param {string} name
 * @param {import("./instrument.js").Instrument | undefined} instrument
 */
export function paintDetail(name, instrument) {
  if (name !== shownName) registers.replaceChildren();
  shownName = name;
  show(byId("detail-name"), name);
  byId("detail-body").hidden = !instrument;
  const warnings = instrument?.device.warnings ?? [];
  byId("detail-warnings").hidden = warnings.length === 0;
  show(byId("detail-warnings"), warnings.map((text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`).join(" "));
  if (!instrument) return show(byId("detail-state"), "There is no such instrument.", "summary");

  const { device, main, mainTag, range } = instrument;
  const { setpoint } = device.tags;
  show(byId("detail-state"), instrument.state, `live mark ${instrument.severity}`);
  show(byId("main-name"), words(mainTag));
  show(byId("main-value"), `${measure(main?.value, range)} ${main?.unit ?? ""}`);
  byId("setpoint-figure").hidden = !setpoint;
  show(byId("setpoint-value"), `${measure(setpoint?.value, range)} ${setpoint?.unit ?? ""}`);
  show(byId("registers-title"), `Modbus registers${device.unit_id ? ` of unit ${device.unit_id}` : ""}`);
  paintTables(device);
  drawTrend(canvas, lookOf(canvas), instrument, Number(find("window", HTMLSelectElement).value), true);
}

/** @param {Device} device */
function paintTables({ tags, driver, bus }) {
  const told = IDENTITY.filter((name) => tags[name]).map((name) => [name, plain(tags[name]?.value)]);
  const identity = [...told, ["driver", driver], ["line", bus]];
  fillTable(
    find("identity", HTMLTableElement),
    [],
    identity.map(([name = "", text = ""]) => [[words(name), "muted"], text]),
  );
  /** @type {Cell[][]} */
  const rows = [];
  for (const [name, reading] of Object.entries(tags)) {
    if (!reading || IDENTITY.includes(name)) continue;
    const { value, unit = "", quality, reason } = reading;
    const verdict = words(reason ? `${quality}: ${reason}` : quality);
    rows.push([name, [plain(value), "number"], [unit, "muted"], [verdict, QUALITY_MARKS[quality]]]);
  }
  fillTable(find("tags", HTMLTableElement), ["Tag", ["Value", "number"], "Unit", "Quality"], rows);
}

/** @param {string} name */
export async function refreshRegisters(name) {
  /** @type {{ registers: Register[] } | null} */
  const device = await get("devices", name);
  if (name !== shownName) return;
  registers.classList.toggle("stale", !device);
  if (!device) return;
  fillTable(
    registers,
    ["Address", "Name", "Type", "Access", ["Value", "number"]],
    device.registers.map(({ address, name, type, access, value }) => [
      String(address),
      name,
      [type, "muted"],
      [access, "muted"],
      [value === null ? "NaN" : plain(value), "number"],
    ]),
    "This instrument is not served on Modbus TCP.",
  );
}
