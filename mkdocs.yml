# `make docs` gathers the pages in build/pages, with the files that they link to.
site_name: torchsurv_expectile
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /examples/
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            extensions: [.ci/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^(on_|configure_)", "!_(step|dataloader|extra_state)$"]
nav:
  - Home: README.md
  - docs/which-call.md
  - Tutorials:
      - docs/tutorials/paper.md
      - docs/tutorials/trial.md
  - How to:
      - docs/how-to/command-line.md
      - docs/how-to/tables.md
      - docs/how-to/censoring.md
      - docs/how-to/selection.md
      - docs/how-to/large-cohorts.md
      - docs/how-to/predict.md
      - docs/how-to/serving.md
      - docs/how-to/own-network.md
      - docs/how-to/neural-aft.md
      - docs/how-to/analysis.md
      - docs/how-to/treatment.md
      - docs/how-to/outcomes.md
      - docs/how-to/missing.md
      - docs/how-to/validation.md
  - Method:
      - docs/method/estimators.md
      - docs/method/inference.md
      - docs/method/networks.md
      - docs/method/simulations.md
      - docs/method/accuracy.md
      - docs/method/speed.md
      - docs/method/paper.md
  - Reference:
      - docs/reference/api.md
      - docs/reference/tables.md
      - docs/reference/formulas.md
      - docs/reference/combinations.md
      - docs/reference/outputs.md
      - docs/reference/lightning.md
      - docs/reference/metrics.md
      - docs/reference/glossary.md
      - docs/reference/format.md
      - docs/reference/upgrading.md
      - docs/contributing.md
