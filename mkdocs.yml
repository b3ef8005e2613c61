site_name: torchpd
site_description: Convex variational problems in imaging, for PyTorch
site_dir: out/site
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Manual:
      - Energies: energies.md
      - Solvers: solvers.md
      - Learning: learning.md
      - Models and gallery: models.md
      - Microscopy: microscopy.md
      - CT, MRI and varying blur: physics.md
      - Command: command.md
      - Volumes larger than memory: large.md
      - Extending: extending.md
      - Several devices: distributed.md
  - Measurements: [performance.md, convergence.md, quality.md]
  - Reference:
      - reference/torchpd.md
      - reference/operators.md
      - reference/terms.md
      - reference/models.md
      - reference/distributed.md
      - reference/graphs.md
      - reference/testing.md
  - algorithm.md
  - architecture.md
  - CHANGELOG.md
