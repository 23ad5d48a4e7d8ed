# 8-bit models that run on ONNX Runtime's integer kernels, with the same results on every CPU.
search_space:
  activation: [UInt8Spec]
  activation_params:
    only_if: activation
    calibration_method: [MinMax, Percentile, MinMSE, IFMR]
  weight: [Int8Spec]
  weight_params:
    only_if: weight
    quant_granularity: [Channel]
    # Keeps the kernels of x86 CPUs without VNNI from overflowing, for a fraction of a bit.
    reduce_range: [pairs]
  cle_algo: [null, cle]
  smooth_alpha: [null, 0.5]
  balance_channels: [null, 0.5, 0.75]
  # gptq always corrects the biases.
  "algorithms,bias_correction": [[null, false], [null, true], [gptq, true]]
  placement: [fused]

# A good guess that takes no time, and then the strongest recipes for models without outliers and with them.
first_trials:
  - &plain
    activation: UInt8Spec
    activation_params: { calibration_method: MinMax }
    weight: Int8Spec
    weight_params: { quant_granularity: Channel, reduce_range: pairs }
    cle_algo: null
    smooth_alpha: null
    balance_channels: null
    algorithms: null
    bias_correction: false
    placement: fused
  - &evened
    <<: *plain
    smooth_alpha: 0.5
    balance_channels: 0.75
    algorithms: gptq
    bias_correction: true
  - <<: *evened
    activation_params: { calibration_method: MinMSE }
