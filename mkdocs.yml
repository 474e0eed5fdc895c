site_name: kernelgen
site_dir: build/site
theme: readthedocs
hooks: [.ci/front_page.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
nav:
  - index.md
  - gallery.md
  - terms.md
  - Using it: [specs.md, commands.md, files.md, api.md, fit.md, reference.md]
  - How well it works: [accuracy.md, performance.md, limits.md]
  - Inside: [method.md, architecture.md, contributing.md]
