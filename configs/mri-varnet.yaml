# The end-to-end variational network (Sriram et al. 2020), with its sizes and loss.
# Pass fully sampled scans with --data.train_dir. It needs a GPU; mri-varnet-quick does not.
seed_everything: 0
model:
  optimizer: adam
  learning_rate: 3.0e-4
  loss: ssim
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.VarNet
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    rows: 1024 # Whole slices.
    accelerations: [4, 8]
    batch_size: 1
    epoch_steps: 5000
trainer:
  default_root_dir: runs/mri-varnet
  max_steps: 250000
