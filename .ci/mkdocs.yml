# mkdocs build --strict -f .ci/mkdocs.yml writes the manual to build/site. A broken link is an error.
site_name: mpec-demand
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - Learning:
      - getting-started.md
      - ideas.md
      - tutorial-cereal.md
      - tutorial-cars.md
      - tutorial-mpec.md
      - choosing-cars.md
      - which-model.md
      - from-pyblp.md
  - Models:
      - model-file.md
      - data.md
      - models.md
      - instruments.md
      - characteristics.md
      - calibration.md
      - conduct.md
  - Results:
      - results.md
      - counterfactuals.md
      - mergers.md
      - reference.md
  - Computing:
      - solvers.md
      - batches.md
      - clusters.md
  - Background:
      - method.md
      - performance.md
      - replications.md
      - architecture.md
      - contributing.md
