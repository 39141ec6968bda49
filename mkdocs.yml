site_name: jaxiv
site_description: Instrumental-variable estimation with clustered data, in JAX
strict: true
exclude_docs: site/
hooks: [docs/site/hooks.py]
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false  # the pages fetch nothing
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - README.md
  - Worked examples: [experiment.md, panel.md, examiners.md, matching.md, differentiable.md]
  - Methods: [choosing.md, inference.md, dependence.md, bootstrap.md, sensitivity.md, simulation.md, planning.md, methods.md]
  - Data and output: [formulas.md, files.md, large-data.md, reporting.md, command-line.md]
  - Reference: [api.md, jax.md, gpu.md, limits.md, benchmarks.md, upgrading.md, sources.md, architecture.md]
