# With no database it checks only the master key, and keeps no budgets and no record of spending.
model_list:
  - model_name: small
    litellm_params:
      model: openai/small
      api_base: http://{{origin}}/v1
      api_key: none
general_settings:
  master_key: {{key}}
