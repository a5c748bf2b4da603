site_name: skexperts
docs_dir: ../docs
site_dir: ../site
nav:
  - index.md
  - scikit-learn.md
  - pipelines.md
  - river.md
  - forecasts.md
  - daily-job.md
  - tables.md
  - intervals.md
  - quantiles.md
  - probabilities.md
  - backtest.md
  - coming-from.md
  - default.md
  - combiners.md
  - paper.md
  - proof.md
  - production.md
  - performance.md
  - architecture.md
  - api.md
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
            filters: ["!^_"]
