# One job for each cluster, with a name that begins with holdfast: the rules and the dashboard tell clusters apart by it.
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: holdfast
    static_configs:
      - targets: ['10.0.0.11:8080', '10.0.0.12:8080', '10.0.0.13:8080']
