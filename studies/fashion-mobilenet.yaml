# The best int8 version of a small MobileNet, for ONNX Runtime on a CPU. `npm start` runs this.
model_input: fashion/fashion-mobilenet.onnx
calib_data: fashion/calib.npz
eval_data: fashion/eval.npz
preprocess: { scale: 1/255 }

search_space: INT8_SEARCH
search_metric: sqnr
n_trials: 20

output_dir: ../output/fashion-mobilenet
