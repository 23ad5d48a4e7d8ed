# int8 with power-of-two scales on every operator, for NPUs that rescale by shifting.
two_stage_search: true
search_space:
  activation: [XInt8Spec]
  activation_params:
    only_if: activation
    symmetric: [true]
    calibration_method: [MinMSE]
    scale_type: [PowerOf2]
  weight: [XInt8Spec]
  weight_params:
    only_if: weight
    symmetric: [true]
    quant_granularity: [Tensor]
    calibration_method: [MinMSE]
    scale_type: [PowerOf2]
  placement: [all]

  cle_algo: [null, cle]
  cle_params:
    only_if: cle_algo
    cle_steps: [-1, 1]

  algorithms: [adaround, adaquant]
  adaround_params:
    only_if: { algorithms: adaround }
    num_iterations: [200, 600]
    learning_rate: { type: float, low: 0.01, high: 0.1, log: true }
  adaquant_params:
    only_if: { algorithms: adaquant }
    num_iterations: [200, 600]
    learning_rate: { type: float, low: 0.000001, high: 0.0001, log: true }
