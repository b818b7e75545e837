apiVersion: 1
providers:
  - { name: shipgraph, type: file, options: { path: /etc/grafana/provisioning/dashboards } }
