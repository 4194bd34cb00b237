<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers a private or group call that names its caller, and waits to be released. -->
<scenario name="answer">
  <recv request="INVITE">
    <action>
      <ereg regexp="mcptt-calling-user-id" search_in="body" check_it="true" assign_to="caller"/>
    </action>
  </recv>
  <Reference variables="caller"/>
  <send>
    <![CDATA[
      SIP/2.0 180 Ringing
      [last_Via:]
      [last_From:]
      [last_To:];tag=[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Content-Length: 0
    ]]>
  </send>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- [call_number] 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
      m=application 6002 udp MCPTT
      a=fmtp:MCPTT mc_priority=5
    ]]>
  </send>
  <recv request="ACK"/>

  <recv request="BYE"/>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>
</scenario>
