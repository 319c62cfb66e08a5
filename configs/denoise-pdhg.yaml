# The shipped denoise-pdhg. Pass the images with --data.train_dir; its card names the ones it was trained on.
seed_everything: 0
model:
  learning_rate: 4.0e-3
  model:
    class_path: torchpdhg.nn.Denoiser
    init_args:
      network:
        class_path: torchpdhg.nn.UnrolledPDHG
        init_args:
          operator:
            class_path: torchpdhg.operators.FilterBank
            init_args: {filters: 24, size: 5}
          regularizer:
            class_path: torchpdhg.functions.L1
          weight_map:
            class_path: torchpdhg.nn.CNN
            init_args: {inputs: 1, outputs: 24, width: 27, depth: 5, stride: 2}
          iterations: 8
          weight: 0.12
          tau: 1.0
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    patch_size: 64
    batch_size: 4
    epoch_steps: 1000
    noise: [4, 52]
    val_fraction: 0.03
trainer:
  default_root_dir: runs/denoise-pdhg
  max_steps: 4000
  gradient_clip_val: 1.0
