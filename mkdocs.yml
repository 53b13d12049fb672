site_name: scorematch
site_description: Train energy-based models in PyTorch by score matching
# Plain file names let the site open from a folder, with no server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/docs_options.py, scripts/docs_examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
            # A docstring need not repeat what an annotation says.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [tutorial.md, choosing.md]
  - Fit: [training.md, models.md, diffusion.md, conditions.md, files.md, runs.md, sweeps.md, sampling.md, scikit-learn.md]
  - Use: [imputation.md, anomalies.md, limits.md]
  - Score: [losses.md, domains.md, estimation.md, risk.md, denoising.md, paper.md]
  - Measurements: [probabilities.md, speed.md, hardware.md, quality.md]
  - Develop: [extending.md, internals.md, stack.md, reference.md]
