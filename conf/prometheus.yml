# Scrapes several gateways. Each needs `http` set, and this server's address in `allow`.
rule_files:
  - prometheus-alerts.yml

scrape_configs:
  - job_name: keller-gateway
    scrape_interval: 15s
    static_configs:
      - targets:
          - pumphouse.example:8020
          - reservoir.example:8020
