<?xml version="1.0" encoding="UTF-8"?>
<!-- Registers [user]@[domain] with digest. -->
<scenario name="register">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:[user]@[domain]>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Expires: 3600
      Content-Length: 0
    ]]>
  </send>
  <recv response="401" auth="true"/>

  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:[user]@[domain]>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Expires: 3600
      [authentication]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>
