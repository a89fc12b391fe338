site_name: basix-masslump
theme: readthedocs
nav:
  - index.md
  - install.md
  - tutorial.md
  - own-forms.md
  - choosing.md
  - equations.md
  - sources.md
  - files.md
  - meshes.md
  - traces.md
  - snapshots.md
  - checkpoints.md
  - triangles.md
  - analysis.md
  - verification.md
  - performance.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
            merge_init_into_class: true
