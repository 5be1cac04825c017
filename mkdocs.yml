site_name: emonet
site_description: Decode emotion from EEG, intracranial EEG and facial EMG
copyright: Copyright © 2026, the emonet developers. BSD 3-Clause License.
strict: true

# Paths are from the top of the repository: see docs/theme/hooks.py. A page of docs/ that is not listed fails the build.
nav:
  - Home: README.md
  - Tutorial:
      - docs/tutorial.md
      - docs/faced.md
  - How-to guides:
      - docs/data.md
      - docs/datasets.md
      - docs/quality.md
      - docs/extending.md
      - docs/python.md
      - docs/sweeps.md
      - docs/gpus.md
      - docs/inference.md
      - docs/live.md
  - Methods:
      - docs/evaluation.md
      - docs/methods.md
      - docs/ensemble.md
      - docs/nmf.md
      - docs/isc.md
      - docs/intracranial.md
      - docs/emg.md
  - Reference:
      - docs/reference.md
      - docs/formats.md
      - docs/benchmarks.md
      - docs/calibration.md
      - benchmarks/damage.md
      - docs/architecture.md
      - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that no page needs the network
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [docs/theme/style.css]

hooks: [docs/theme/hooks.py]
watch: [README.md, CONTRIBUTING.md, emonet]

plugins:
  - search:
      separator: '[\s\-.,:=()"`/]+'  # so that "folds" finds protocol.folds=5
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # GitHub's anchors
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
