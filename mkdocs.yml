site_name: narxsearch
site_description: Small, accurate simulation models and controllers from logged inputs and outputs
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]
exclude_docs: |
  /*.py
  __pycache__/
hooks: [docs/formulas.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            line_length: 88
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Overview: index.md
  - A first fit: tutorial.md
  - Guides:
      - Reading your files: files.md
      - Troubled logs: logs.md
      - Reading a model: models.md
      - Fitting your own equations: physics.md
      - Simulating and predicting: control.md
      - Tuning a controller: tuning.md
      - Planning a test: planning.md
      - Checking and updating: checking.md
      - Exporting: export.md
      - Tracking and sweeps: tracking.md
      - Using more cores: scaling.md
      - Adding your own parts: extending.md
  - Gallery:
      - The paper's tables: gallery/paper.md
      - Comparing samplers: gallery/samplers.md
      - Retuning a loop: gallery/retuning.md
      - A motor's constants: gallery/motor.md
      - From a test plan to MPC: gallery/two_by_two.md
      - Watching for drift: gallery/drift.md
  - Reference:
      - Config keys: config.md
      - Splits and public records: data.md
      - Warnings: warnings.md
      - Python API: api.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Method:
      - The paper's method: paper_method.md
      - The refined pipeline: method.md
      - Stability and bounds: guarantees.md
