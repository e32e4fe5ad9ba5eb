# `make docs` builds the manual as a site. docs/site/hooks.py supplies its pages and navigation.
site_name: sacbf
site_dir: out/site
use_directory_urls: false # The site then also works from a folder, without a server.
strict: true
hooks: [docs/site/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from another site.

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences:
      relaxed_headers: true # For the blocks that are marked `python slow`.
  - toc:
      permalink: true
      # The same anchors as on GitHub, also for headings with Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            preload_modules: [systems]
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
