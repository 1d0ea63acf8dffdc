site_name: jonc
site_description: A fast, differentiable JAX simulator for online non-stochastic control
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: { warnings: false }

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-sweeps.md
      - tutorial-gradients.md
      - tutorial-functions.md
  - Problems:
      - basics.md
      - glossary.md
      - plants-and-costs.md
      - real-plants.md
      - forecasts.md
      - limits.md
      - unknown-plants.md
  - Controllers:
      - choosing.md
      - scoreboard.md
      - method.md
      - gradients.md
      - extending.md
      - deployment.md
  - Experiments:
      - sweeps.md
      - experiment-files.md
      - data-files.md
      - performance.md
      - gpus.md
  - Notebooks:
      - notebooks/paper.md
      - notebooks/own_controller.md
      - notebooks/tuning.md
      - notebooks/network.md
      - notebooks/worst_case.md
      - notebooks/building.md
      - notebooks/fitting.md
  - reference.md
  - contributing.md
