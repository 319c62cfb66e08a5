# A small VarNet for 4× MRI, on random ellipse phantoms with simulated coils. mri-varnet has the paper's sizes.
seed_everything: 0
model:
  learning_rate: 5.0e-3
  loss: log_mse
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.VarNet
        init_args: {iterations: 8, width: 10, levels: 1, map_width: 4, map_levels: 1, normalise: false}
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    width: 96
    coils: 6
    accelerations: [4]
    batch_size: 2
    epoch_steps: 200
trainer:
  default_root_dir: runs/mri-varnet-quick
  max_steps: 800
  gradient_clip_val: 1.0
