/** One table of the benchmark report. */
export interface Section {
  title: string;
  method: string;
  columns: string[];
  rows: (string | number)[][];
  notes?: string[];
}
