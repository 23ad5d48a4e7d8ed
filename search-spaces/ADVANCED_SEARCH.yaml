# A8W8_SEARCH, widened: weights may be clipped by MinMSE, and AdaQuant may learn faster.
two_stage_search: true
search_space:
  activation: [Int8Spec]
  activation_params:
    only_if: activation
    symmetric: [true, false]
    calibration_method: [MinMax, Percentile, LayerwisePercentile]
  weight: [Int8Spec]
  weight_params:
    only_if: weight
    symmetric: [true]
    quant_granularity: [Tensor]
    calibration_method: [MinMax, MinMSE]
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
    learning_rate: { type: float, low: 0.000001, high: 0.001, log: true }
