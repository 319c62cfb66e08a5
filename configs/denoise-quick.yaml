# A small unrolled PDHG for σ = 25 on scikit-image's photographs: two minutes or less on two cores.
seed_everything: 0
model:
  learning_rate: 6.0e-3
  model:
    class_path: torchpdhg.nn.Denoiser
    init_args:
      network:
        class_path: torchpdhg.nn.UnrolledPDHG
        init_args:
          operator:
            class_path: torchpdhg.operators.FilterBank
            init_args: {filters: 16, size: 5}
          regularizer:
            class_path: torchpdhg.functions.L1
          weight_map:
            class_path: torchpdhg.nn.CNN
            init_args: {inputs: 1, outputs: 16, width: 16, depth: 4, stride: 2}
          iterations: 6
          weight: 0.15
          tau: 1.0
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    patch_size: 48
    batch_size: 4
    epoch_steps: 200
    noise: [25, 25]
trainer:
  default_root_dir: runs/denoise-quick
  max_steps: 800
  gradient_clip_val: 1.0
