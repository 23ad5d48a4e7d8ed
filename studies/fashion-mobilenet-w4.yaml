# A two-stage search. Rounded to 4 bits with one scale a tensor, this MobileNet does no better than guessing.
# Stage one finds the best calibration with finetuning off; stage two spends n_trials on finetuning it.
model_input: fashion/fashion-mobilenet.onnx
calib_data: fashion/calib.npz
eval_data: fashion/eval.npz
preprocess: { scale: 1/255 }

two_stage_search: true
search_space:
  activation: [null]
  weight: [Int4Spec]
  weight_params:
    only_if: weight
    quant_granularity: [Tensor]
    calibration_method: [MinMax, MinMSE]
  cle_algo: [null, cle]

  algorithms: [adaround, adaquant, gptq]
  adaround_params:
    only_if: { algorithms: adaround }
    NumIterLR: [[1000, 0.1], [300, 0.2]]
  adaquant_params:
    only_if: { algorithms: adaquant }
    num_iterations: [300]
    learning_rate: { type: float, low: 0.0001, high: 0.01, log: true }

search_metric: accuracy
n_trials: 6

output_dir: ../output/fashion-mobilenet-w4
