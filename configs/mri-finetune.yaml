# Fine-tunes an MRI model on your scans, full or undersampled, and is the default for one named by --model.model.
# Pass --data.train_dir.
seed_everything: 0
model:
  learning_rate: 3.0e-5
  loss: log_mse
  model: mri-lpd
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    rows: 32
    batch_size: 2
    epoch_steps: 50
trainer:
  default_root_dir: runs/mri-finetune
  max_steps: 300
  gradient_clip_val: 1.0
