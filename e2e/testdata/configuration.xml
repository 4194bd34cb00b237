<?xml version="1.0" encoding="UTF-8"?>
<!-- Takes the location reporting configuration that follows a registration. -->
<scenario name="configuration">
  <recv request="MESSAGE">
    <action>
      <ereg regexp="PeriodicReport" search_in="body" check_it="true" assign_to="trigger"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>
  <Reference variables="trigger"/>
</scenario>
