site_name: skexperts
docs_dir: ../docs
site_dir: ../site
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
      pygments_lang_class: true
  - pymdownx.superfences
nav:
  - Start here:
      - Overview: index.md
      - tutorial.md
      - concepts.md
      - faq.md
  - Guides:
      - voting.md
      - river-stream.md
      - daily-job.md
      - probabilities.md
      - example-5.md
  - Reference:
      - scikit-learn.md
      - pipelines.md
      - river.md
      - forecasts.md
      - tables.md
      - intervals.md
      - quantiles.md
      - backtest.md
      - production.md
      - performance.md
      - coming-from.md
      - api.md
  - Methods:
      - default.md
      - combiners.md
      - paper.md
      - proof.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            # Fitted attributes are in each class's docstring. Here some would pass for methods.
            filters: ["!^_", "!_$"]
