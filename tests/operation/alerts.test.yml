rule_files: [../../packaging/examples/alerts.yml]
evaluation_interval: 5m
tests:
  - interval: 5m
    input_series:
      - { series: 'tapestead_lost_files', values: '0x12 2x400' }
      - { series: 'tapestead_under_replicated_files{instance="stalled"}', values: '7x400' }
      - { series: 'tapestead_under_replicated_files{instance="catching-up"}', values: '900-1x400' }
      - { series: 'tapestead_site_free_bytes{site="full"}', values: '5x400' }
      - { series: 'tapestead_site_bytes{site="full"}', values: '95x400' }
      - { series: 'tapestead_site_online{site="full"}', values: '1x400' }
      - { series: 'tapestead_site_free_bytes{site="away"}', values: '0x400' }
      - { series: 'tapestead_site_bytes{site="away"}', values: '95x400' }
      - { series: 'tapestead_site_online{site="away"}', values: '0x400' }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance, site) (ALERTS{alertstate="firing"})
        eval_time: 30h
        exp_samples:
          - { labels: '{alertname="TapesteadFilesLost"}', value: 1 }
          - { labels: '{alertname="TapesteadUnderReplicated", instance="stalled"}', value: 1 }
          - { labels: '{alertname="TapesteadSiteFull", site="full"}', value: 1 }
          - { labels: '{alertname="TapesteadSiteOffline", site="away"}', value: 1 }
