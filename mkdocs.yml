site_name: calibro_jax
site_description: Bayesian calibration for slow simulators
use_directory_urls: false
strict: true
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins: [search]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]
validation:
  anchors: warn
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - your-data.md
      - faulty-records.md
      - results.md
      - bills.md
      - forecasts.md
      - metered-savings.md
      - fleets.md
      - simulators.md
      - wide-priors.md
      - ask-and-tell.md
      - priors.md
      - likelihoods.md
      - pipelines.md
  - Notebooks:
      - notebooks/1-first-calibration.md
      - notebooks/2-upgrade-loop.md
      - notebooks/3-arviz.md
      - notebooks/4-robust-heating.md
      - notebooks/5-experiment-design.md
  - Method and evidence:
      - method.md
      - validation.md
      - trust.md
      - speed.md
  - Reference:
      - study-file.md
      - warnings.md
      - api.md
      - Every class and function: reference/calibro_jax.html
      - architecture.md
      - contributing.md
