# 8-bit models that run on ONNX Runtime's integer kernels, with the same results on every CPU.
search_space:
  activation: [UInt8Spec]
  activation_params:
    only_if: activation
    calibration_method: [MinMSE, MinMax, Percentile]
  weight: [Int8Spec]
  weight_params:
    only_if: weight
    quant_granularity: [Channel]
    reduce_range: [pairs]
  cle_algo: [null, cle]
  placement: [fused]
