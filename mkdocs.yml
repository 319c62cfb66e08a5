site_name: torchpdhg
site_description: Fast, certified, differentiable primal-dual solvers and unrolled networks for PyTorch
strict: true
# The pages open from a folder, with no server and no network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
nav:
  - Home: index.md
  - install.md
  - Tasks:
      - denoise.md
      - deblur.md
      - mri.md
      - non_cartesian.md
      - ct.md
      - operators.md
      - functions.md
      - training.md
      - deploy.md
  - Background:
      - methods.md
      - gradients.md
      - cuda.md
      - cli.md
      - migrating.md
      - examples.md
      - benchmarks.md
      - references.md
      - architecture.md
  - Reference:
      - api.md
      - reference/problems.md
      - reference/operators.md
      - reference/functions.md
      - reference/solvers.md
      - reference/nn.md
      - reference/mri.md
      - reference/ct.md
      - reference/training.md
  - Model cards:
      - cards/denoise-pdhg.md
      - cards/denoise-lpd.md
      - cards/denoise-colour.md
      - cards/mri-lpd.md
