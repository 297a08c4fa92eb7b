<?xml version="1.0" encoding="UTF-8"?>
<!-- Keeps robots matched through two minutes of silence, so that reports flow again as soon as a
     link returns. Select it with FASTDDS_DEFAULT_PROFILES_FILE (before Kilted, FASTRTPS_...). -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="long_lease" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>120</sec></leaseDuration>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
