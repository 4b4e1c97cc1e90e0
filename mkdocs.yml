# Zensical's settings. docs/site/build.py fills docs_dir, and runs it.
site_name: wolfe_jax
site_description: A batched, differentiable active-set QP solver for JAX
docs_dir: build/docs
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - guide.md
      - control.md
      - layers.md
      - gallery.md
      - migrating.md
  - Look up:
      - interface.md
      - reference.md
      - files.md
      - accuracy.md
      - benchmarks.md
      - gpu.md
  - Understand:
      - method.md
      - architecture.md

theme:
  font: false  # nothing is loaded from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
