// The inner loop of GPTQ in AssemblyScript, for WebAssembly SIMD. src/quantization/linalg/sweep.ts lays out the memory
// and describes the arguments. Matrices are float32 [inputs, columns], with a column for each output channel.

/** The bytes of the 16 columns that are rounded together, as four vectors. */
const TILE: usize = 64;
/** The bytes of one input's record: three row numbers, its divisor and its mean. */
const RECORD: usize = 20;

function addProduct(to: usize, left: v128, right: v128): void {
  v128.store(to, f32x4.add(v128.load(to), f32x4.mul(left, right)));
}

/** Rounds a panel of `count` inputs, from the last to the first. `stride` is the bytes of a matrix's row. */
export function roundPanel(
  count: usize,
  stride: usize,
  records: usize,
  feedback: usize,
  weights: usize,
  scales: usize,
  zeroPoints: usize,
  deltas: usize,
  totals: usize,
  recent: usize,
  min: f32,
  max: f32,
  pairLimit: f32,
): void {
  for (let column: usize = 0; column < stride; column += TILE) {
    for (let left = count; left > 0; left--) {
      const input = left - 1;
      const carried = deltas + input * stride + column;
      let a = v128.load(carried);
      let b = v128.load(carried, 16);
      let c = v128.load(carried, 32);
      let d = v128.load(carried, 48);
      for (let other = count - 1; other > input; other--) {
        const factor = v128.load32_splat(feedback + 4 * (input * count + other));
        const delta = recent + other * TILE;
        a = f32x4.add(a, f32x4.mul(factor, v128.load(delta)));
        b = f32x4.add(b, f32x4.mul(factor, v128.load(delta, 16)));
        c = f32x4.add(c, f32x4.mul(factor, v128.load(delta, 32)));
        d = f32x4.add(d, f32x4.mul(factor, v128.load(delta, 48)));
      }
      // The tile's rows are kept side by side, because rows a power of two apart compete for the same cache lines.
      const own = recent + input * TILE;
      v128.store(own, a);
      v128.store(own, b, 16);
      v128.store(own, c, 32);
      v128.store(own, d, 48);

      const record = records + input * RECORD;
      const row = weights + load<u32>(record) * stride + column;
      const scaleRow = load<u32>(record, 4) * stride + column;
      const partner = load<i32>(record, 8);
      const divisor = v128.load32_splat(record, 12);
      const mean = v128.load32_splat(record, 16);
      for (let lane: usize = 0; lane < TILE; lane += 16) {
        const weight = v128.load(row + lane);
        const scale = v128.load(scales + scaleRow + lane);
        const zeroPoint = v128.load(zeroPoints + scaleRow + lane);
        const ideal = f32x4.sub(weight, f32x4.mul(divisor, v128.load(own + lane)));
        let code = f32x4.add(f32x4.nearest(f32x4.div(ideal, scale)), zeroPoint);
        if (partner >= 0) {
          const taken = v128.load(weights + partner * stride + column + lane);
          code = f32x4.pmax(f32x4.sub(f32x4.splat(-pairLimit), taken), code);
          code = f32x4.pmin(f32x4.sub(f32x4.splat(pairLimit), taken), code);
        }
        code = f32x4.pmin(f32x4.splat(max), f32x4.pmax(f32x4.splat(min), code));
        const error = f32x4.sub(f32x4.mul(f32x4.sub(code, zeroPoint), scale), weight);
        const delta = f32x4.div(error, divisor);
        v128.store(row + lane, code);
        v128.store(own + lane, delta);
        v128.store(carried + lane, delta);
        addProduct(totals + column + lane, delta, mean);
        addProduct(totals + stride + column + lane, weight, weight);
        addProduct(totals + 2 * stride + column + lane, error, error);
      }
    }
  }
}
