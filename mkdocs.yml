site_name: bayesar
site_description: Bayesian spatial autoregressive models in PyMC
strict: true
# With these two, the site opens from a folder and fetches nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.top]
  palette:
    primary: teal

extra_css: [style.css]
hooks: [docs/tools/hooks.py]
exclude_docs: |
  /tools/
not_in_nav: |
  /results/
  /examples/
  /data_sources.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Anchors are then the same as on a git host.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_", "!^from_curve$", "!^curve$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Which model and which sampler: choosing.md
  - Guides:
      - guides/from_other_software.md
      - guides/weights.md
      - guides/missing_values.md
      - guides/diagnostics.md
      - guides/priors.md
      - guides/sampling.md
      - guides/impacts.md
      - guides/comparing.md
      - guides/prediction.md
      - guides/sensitivity.md
      - guides/tables.md
      - guides/figures.md
      - guides/saving.md
      - guides/pymc.md
      - guides/simulation.md
      - guides/streams.md
      - guides/command_line.md
  - Models:
      - models/linear.md
      - models/binary_and_counts.md
      - models/unequal_variances.md
      - models/instruments.md
      - models/panels.md
      - models/sarg.md
      - models/measurement_error.md
      - models/quantiles.md
  - examples.md
  - Reference:
      - reference/glossary.md
      - reference/arguments.md
      - reference/estimators.md
      - reference/data_files.md
      - reference/accuracy.md
      - reference/speed.md
      - reference/benchmarks.md
  - Classes and functions:
      - reference/api/models.md
      - reference/api/inputs.md
      - reference/api/results.md
      - reference/api/pymc.md
      - reference/api/simulate.md
      - reference/api/datasets.md
  - The project:
      - changelog.md
      - contributing.md
      - reference/architecture.md
