# A small MoDL for 4× MRI, on random ellipse phantoms with simulated coils. mri-modl has the paper's sizes.
seed_everything: 0
model:
  learning_rate: 5.0e-3
  loss: log_mse
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.MoDL
        init_args: {iterations: 6, width: 32, depth: 4, stride: 2, data_steps: 4}
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    width: 96
    coils: 6
    accelerations: [4]
    batch_size: 2
    epoch_steps: 200
trainer:
  default_root_dir: runs/mri-modl-quick
  max_steps: 800
  gradient_clip_val: 1.0
