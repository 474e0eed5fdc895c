site_name: kernelgen
site_dir: build/site
theme: readthedocs
extra_css: [tables.css]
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
  - Tasks: [piv.md, pressure.md, mri.md, magnet.md, survey.md, winds.md, strain.md, sound.md, diffusivity.md, constraints.md, c_code.md]
  - Reference: [terms.md, specs.md, commands.md, files.md, api.md, fit.md, time.md, laws.md, sources.md, saving.md, reference.md]
  - How well it works: [accuracy.md, performance.md, limits.md]
  - Inside: [method.md, field_format.md, architecture.md, contributing.md]
