site_name: basix-masslump
theme: readthedocs
nav:
  - index.md
  - Starting: [install.md, tutorial.md, choosing.md]
  - Meshes and models: [meshes.md, models.md]
  - Physics: [equations.md, attenuation.md, pml.md, fluids.md, own-forms.md]
  - Running: [sources.md, receivers.md, local-steps.md, gradients.md]
  - Output: [files.md, traces.md, snapshots.md, checkpoints.md]
  - Elements: [triangles.md, analysis.md]
  - Evidence: [verification.md, performance.md]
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
