site_name: pcaet
site_description: Fast phase-contrast atomic electron tomography
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a folder
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/site_hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
extra_css: [site.css]
markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}

nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - conventions.md
      - simulation.md
  - Use:
      - import.md
      - alignment.md
      - projections.md
      - exit-wave.md
      - results.md
      - troubleshooting.md
      - files.md
      - scaling.md
  - Understand:
      - method.md
      - benchmarks.md
  - Program:
      - embedding.md
      - reference.md
      - CONTRIBUTING.md
      - CHANGELOG.md
