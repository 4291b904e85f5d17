site_name: tsexposure
site_dir: build/site
use_directory_urls: false  # so that it opens from a folder too
exclude_docs: |
  site.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]
hooks: [docs/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start here: [overview.md, tutorial.md, tutorial-areas.md, from-r.md, reticulate.md]
  - Daily counts: [model.md, terms.md, smooths.md, stacked.md, networks.md, pooling.md, report.md]
  - Areas: [areas.md, small-areas.md]
  - Data: [files.md, downloads.md, data/README.md]
  - Evidence: [studies.md, simulations.md, computation.md, speed.md]
  - Reference:
      - reference.md
      - api/tsexposure.md
      - api/report.md
      - api/studies.md
      - api/bayes.md
      - versions.md
      - architecture.md
