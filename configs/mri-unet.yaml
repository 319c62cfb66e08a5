# fastMRI's U-Net baseline (Zbontar et al. 2018), with its sizes and loss.
# Pass fully sampled scans with --data.train_dir. It needs a GPU; mri-unet-quick does not.
seed_everything: 0
model:
  optimizer: adam
  learning_rate: 1.0e-3
  loss: l1
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.UNet
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    rows: 1024 # Whole slices.
    accelerations: [4, 8]
    batch_size: 1
    epoch_steps: 5000
trainer:
  default_root_dir: runs/mri-unet
  max_steps: 250000
