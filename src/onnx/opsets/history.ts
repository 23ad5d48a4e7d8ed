// What each opset added to the one before it. scripts/opset-history.py writes this file from ONNX's own schemas.

export interface Additions {
  /** Like every list here, it is separated by spaces. */
  operators: string;
  /** Each operator's new attributes, with their defaults. */
  attributes: Record<string, Record<string, number | string | null>>;
  /** Element types, and the places that take them from now on: `Add.i0` is Add's first input, and `If.o*` any output of If. */
  types: [types: string, places: string][];
}

export const HISTORY: Record<number, Additions> = {
  "8": { operators: "Expand Scan", attributes: { MaxPool: { storage_order: 0 } }, types: [] },
  "9": {
    operators:
      "Acosh Asinh Atanh Compress ConstantOfShape Cosh Erf EyeLike IsNaN MaxUnpool MeanVarianceNormalization NonZero OneHot Scatter Shrink Sign Sinh TfIdfVectorizer Where",
    attributes: {
      Scan: {
        scan_input_axes: null,
        scan_input_directions: null,
        scan_output_axes: null,
        scan_output_directions: null,
      },
    },
    types: [
      ["string", "Cast.i0 Cast.o0"],
      ["bool int16 int32 int64 int8 string uint16 uint32 uint64 uint8", "Constant.o0 Flatten.i0 Flatten.o0"],
      [
        "int32 int64 uint32 uint64",
        "Gemm.i0 Gemm.i1 Gemm.i2 Gemm.o0 MatMul.i0 MatMul.i1 MatMul.o0 PRelu.i0 PRelu.i1 PRelu.o0",
      ],
      ["int16 int32 int64 int8 uint16 uint32 uint64 uint8", "Greater.i0 Greater.i1 Less.i0 Less.i1"],
    ],
  },
  "10": {
    operators:
      "ConvInteger DequantizeLinear IsInf MatMulInteger Mod NonMaxSuppression QLinearConv QLinearMatMul QuantizeLinear Resize ReverseSequence RoiAlign StringNormalizer ThresholdedRelu",
    attributes: { AveragePool: { ceil_mode: 0 }, MaxPool: { ceil_mode: 0, dilations: null } },
    types: [["bool", "Dropout.o1"]],
  },
  "11": {
    operators:
      "BitShift ConcatFromSequence CumSum Det DynamicQuantizeLinear GatherElements GatherND Range Round ScatterElements ScatterND SequenceAt SequenceConstruct SequenceEmpty SequenceErase SequenceInsert SequenceLength SplitToSequence Unique",
    attributes: {
      Constant: { sparse_value: null },
      DepthToSpace: { mode: "DCR" },
      Resize: {
        coordinate_transformation_mode: "half_pixel",
        cubic_coeff_a: -0.75,
        exclude_outside: 0,
        extrapolation_value: 0.0,
        nearest_mode: "round_prefer_floor",
      },
      TopK: { largest: 1, sorted: 1 },
    },
    types: [
      ["float16 float32 float64 int16 int8 uint16 uint32 uint64 uint8", "Equal.i0 Equal.i1"],
      ["int16 int32 int64 int8 uint16 uint32 uint64 uint8", "Pad.i0 Pad.o0 TopK.i0 TopK.o0"],
    ],
  },
  "12": {
    operators: "Celu Einsum GreaterOrEqual LessOrEqual NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss",
    attributes: {
      ArgMax: { select_last_index: 0 },
      ArgMin: { select_last_index: 0 },
      Constant: {
        value_float: null,
        value_floats: null,
        value_int: null,
        value_ints: null,
        value_string: null,
        value_strings: null,
      },
      Dropout: { seed: null },
      GatherND: { batch_dims: 0 },
    },
    types: [
      [
        "int16 int32 int64 int8 uint16 uint32 uint64 uint8",
        "Clip.i0 Clip.i1 Clip.i2 Clip.o0 Max.i* Max.o0 Min.i* Min.o0 Pow.i1",
      ],
      ["int8 uint8", "MaxPool.i0 MaxPool.o0 ReduceMax.i0 ReduceMax.o0 ReduceMin.i0 ReduceMin.o0"],
      ["int32 int64", "Pow.i0 Pow.o0"],
    ],
  },
  "13": {
    operators: "",
    attributes: { DequantizeLinear: { axis: 1 }, QuantizeLinear: { axis: 1 }, ReduceSum: { noop_with_empty_axes: 0 } },
    types: [
      [
        "bfloat16",
        "Abs.i0 Abs.o0 Add.i0 Add.i1 Add.o0 ArgMax.i0 ArgMin.i0 Cast.i0 Cast.o0 Ceil.i0 Ceil.o0 Clip.i0 Clip.i1 Clip.i2 Clip.o0 Concat.i* Concat.o0 Constant.o0 DepthToSpace.i0 DepthToSpace.o0 Div.i0 Div.i1 Div.o0 Dropout.i0 Dropout.o0 Equal.i0 Equal.i1 Erf.i0 Erf.o0 Exp.i0 Exp.o0 Expand.i0 Expand.o0 Flatten.i0 Flatten.o0 Floor.i0 Floor.o0 Gather.i0 Gather.o0 GatherElements.i0 GatherElements.o0 GatherND.i0 GatherND.o0 Gemm.i0 Gemm.i1 Gemm.i2 Gemm.o0 Greater.i0 Greater.i1 Hardmax.i0 Hardmax.o0 Identity.i0 Identity.o0 IsNaN.i0 LRN.i0 LRN.o0 Less.i0 Less.i1 Log.i0 Log.o0 LogSoftmax.i0 LogSoftmax.o0 MatMul.i0 MatMul.i1 MatMul.o0 Max.i* Max.o0 Mean.i* Mean.o0 MeanVarianceNormalization.i0 MeanVarianceNormalization.o0 Min.i* Min.o0 Mod.i0 Mod.i1 Mod.o0 Mul.i0 Mul.i1 Mul.o0 Neg.i0 Neg.o0 NonZero.i0 Pow.i0 Pow.o0 Reciprocal.i0 Reciprocal.o0 ReduceL1.i0 ReduceL1.o0 ReduceL2.i0 ReduceL2.o0 ReduceLogSum.i0 ReduceLogSum.o0 ReduceLogSumExp.i0 ReduceLogSumExp.o0 ReduceMax.i0 ReduceMax.o0 ReduceMean.i0 ReduceMean.o0 ReduceMin.i0 ReduceMin.o0 ReduceProd.i0 ReduceProd.o0 ReduceSum.i0 ReduceSum.o0 ReduceSumSquare.i0 ReduceSumSquare.o0 Relu.i0 Relu.o0 Reshape.i0 Reshape.o0 Resize.i0 Resize.o0 ScatterElements.i0 ScatterElements.i2 ScatterElements.o0 ScatterND.i0 ScatterND.i2 ScatterND.o0 Shape.i0 Sigmoid.i0 Sigmoid.o0 Sign.i0 Sign.o0 Size.i0 Slice.i0 Slice.o0 Softmax.i0 Softmax.o0 SoftmaxCrossEntropyLoss.i0 SoftmaxCrossEntropyLoss.i2 SoftmaxCrossEntropyLoss.o0 SoftmaxCrossEntropyLoss.o1 SpaceToDepth.i0 SpaceToDepth.o0 Split.i0 Split.o* Sqrt.i0 Sqrt.o0 Squeeze.i0 Squeeze.o0 Sub.i0 Sub.i1 Sub.o0 Sum.i* Sum.o0 Tanh.i0 Tanh.o0 Tile.i0 Tile.o0 Transpose.i0 Transpose.o0 Unsqueeze.i0 Unsqueeze.o0",
      ],
      ["bfloat16 bool string", "Pad.i0 Pad.i2 Pad.o0"],
    ],
  },
  "14": {
    operators: "HardSwish Trilu",
    attributes: {
      BatchNormalization: { training_mode: 0 },
      GRU: { layout: 0 },
      LSTM: { layout: 0 },
      RNN: { layout: 0 },
      Reshape: { allowzero: 0 },
    },
    types: [
      [
        "int16 int8 uint16 uint8",
        "Add.i0 Add.i1 Add.o0 Div.i0 Div.i1 Div.o0 Mul.i0 Mul.i1 Mul.o0 Sub.i0 Sub.i1 Sub.o0",
      ],
      [
        "bfloat16",
        "BatchNormalization.i0 BatchNormalization.i1 BatchNormalization.i2 BatchNormalization.i3 BatchNormalization.i4 BatchNormalization.o0",
      ],
      ["bfloat16 float16", "CumSum.i0 CumSum.o0"],
      ["int16 int32 int64 int8", "Relu.i0 Relu.o0"],
    ],
  },
  "15": {
    operators: "Bernoulli CastLike Optional OptionalGetElement OptionalHasElement",
    attributes: { Shape: { end: null, start: 0 } },
    types: [["bfloat16", "Pow.i1"]],
  },
  "16": {
    operators: "GridSample",
    attributes: {
      RoiAlign: { coordinate_transformation_mode: "half_pixel" },
      ScatterElements: { reduction: "none" },
      ScatterND: { reduction: "none" },
    },
    types: [
      [
        "bfloat16",
        "GreaterOrEqual.i0 GreaterOrEqual.i1 If.o* LeakyRelu.i0 LeakyRelu.o0 LessOrEqual.i0 LessOrEqual.i1 Loop.i* Loop.o* PRelu.i0 PRelu.i1 PRelu.o0 Scan.i* Scan.o* Where.i1 Where.i2 Where.o0",
      ],
    ],
  },
  "17": {
    operators: "BlackmanWindow DFT HammingWindow HannWindow LayerNormalization MelWeightMatrix STFT SequenceMap",
    attributes: {},
    types: [],
  },
  "18": {
    operators: "BitwiseAnd BitwiseNot BitwiseOr BitwiseXor CenterCropPad Col2Im GroupNormalization Mish",
    attributes: {
      LpPool: { ceil_mode: 0, dilations: null },
      ReduceL1: { noop_with_empty_axes: 0 },
      ReduceL2: { noop_with_empty_axes: 0 },
      ReduceLogSum: { noop_with_empty_axes: 0 },
      ReduceLogSumExp: { noop_with_empty_axes: 0 },
      ReduceMax: { noop_with_empty_axes: 0 },
      ReduceMean: { noop_with_empty_axes: 0 },
      ReduceMin: { noop_with_empty_axes: 0 },
      ReduceProd: { noop_with_empty_axes: 0 },
      ReduceSumSquare: { noop_with_empty_axes: 0 },
      Resize: { antialias: 0, axes: null, keep_aspect_ratio_policy: "stretch" },
      Split: { num_outputs: null },
    },
    types: [
      [
        "bool float16 float32 float64 int16 int32 int64 int8 string uint16 uint32 uint64 uint8",
        "OptionalGetElement.i0 OptionalHasElement.i0",
      ],
    ],
  },
  "19": {
    operators: "DeformConv",
    attributes: {
      AveragePool: { dilations: null },
      Cast: { saturate: 1 },
      CastLike: { saturate: 1 },
      QuantizeLinear: { saturate: 1 },
    },
    types: [
      [
        "float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz",
        "Cast.i0 Cast.o0 CastLike.i0 CastLike.i1 CastLike.o0 Constant.o0 DequantizeLinear.i0 DequantizeLinear.i2 Identity.i0 Identity.o0 If.o* Loop.i* Loop.o* QuantizeLinear.i2 QuantizeLinear.o0 Reshape.i0 Reshape.o0 Scan.i* Scan.o* Shape.i0 Size.i0",
      ],
      ["bfloat16 float16", "DequantizeLinear.i1 DequantizeLinear.o0 QuantizeLinear.i0"],
      ["string", "Equal.i0 Equal.i1"],
      ["bfloat16 float16 int32", "QuantizeLinear.i1"],
    ],
  },
  "20": {
    operators: "AffineGrid Gelu ImageDecoder RegexFullMatch StringConcat StringSplit",
    attributes: {},
    types: [
      ["bfloat16 float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz", "ConstantOfShape.o0"],
      ["bfloat16 float16 float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz", "IsInf.i0"],
      ["float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz", "IsNaN.i0"],
      ["bool", "ReduceMax.i0 ReduceMax.o0 ReduceMin.i0 ReduceMin.o0"],
    ],
  },
  "21": {
    operators: "",
    attributes: {
      DequantizeLinear: { block_size: 0 },
      GroupNormalization: { stash_type: 1 },
      QuantizeLinear: { block_size: 0, output_dtype: 0 },
    },
    types: [
      [
        "int4 uint4",
        "Cast.i0 Cast.o0 CastLike.i0 CastLike.i1 CastLike.o0 Constant.o0 ConstantOfShape.o0 Identity.i0 Identity.o0 If.o* Loop.i* Loop.o* Reshape.i0 Reshape.o0 Scan.i* Scan.o* Shape.i0 Size.i0",
      ],
      ["int16 int4 uint16 uint4", "DequantizeLinear.i0 DequantizeLinear.i2 QuantizeLinear.i2 QuantizeLinear.o0"],
      [
        "float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz int4 uint4",
        "Flatten.i0 Flatten.o0 Pad.i0 Pad.i2 Pad.o0 Squeeze.i0 Squeeze.o0 Transpose.i0 Transpose.o0 Unsqueeze.i0 Unsqueeze.o0",
      ],
      [
        "float8e4m3fn float8e4m3fnuz float8e5m2 float8e5m2fnuz",
        "QLinearMatMul.i0 QLinearMatMul.i2 QLinearMatMul.i3 QLinearMatMul.i5 QLinearMatMul.i7 QLinearMatMul.o0",
      ],
      ["bfloat16 float16", "QLinearMatMul.i1 QLinearMatMul.i4 QLinearMatMul.i6"],
    ],
  },
};
