# 4-bit weights, for the smallest files. Activations stay float, or take 8 bits where they enter a layer.
# One stage, and always finetuned: at 4 bits, the scheme that rounds best is often not the one that tunes best.
search_space:
  weight: [Int4Spec]
  weight_params:
    only_if: weight
    quant_granularity: [Channel, Group]
    group_size: { type: int, low: 32, high: 64, step: 32, only_if: { quant_granularity: Group } }
    symmetric: [true, false]
    calibration_method: [MinMSE, MinMax]
  activation: [null, UInt8Spec]
  activation_params:
    only_if: activation
    calibration_method: [MinMSE]
  placement: [inputs]
  cle_algo: [null, cle]

  algorithms: [gptq, adaround]
  adaround_params:
    only_if: { algorithms: adaround }
    NumIterLR: [[400, 0.2]]

first_trials:
  - weight: Int4Spec
    weight_params: { quant_granularity: Group, group_size: 32, symmetric: false, calibration_method: MinMSE }
    activation: null
    placement: inputs
    cle_algo: null
    algorithms: gptq
  - weight: Int4Spec
    weight_params: { quant_granularity: Channel, symmetric: true, calibration_method: MinMSE }
    activation: null
    placement: inputs
    cle_algo: null
    algorithms: gptq
